"""The Cauchy distribution, which is Student's t with one degree of freedom."""

from gmmf.distributions import student_t
from gmmf.distributions.records import ScaleMixture

RECORD = ScaleMixture(
    name="cauchy", normals=student_t.RECORD.normals, definitions={**student_t.RECORD.definitions, "nu": "1"}
)
