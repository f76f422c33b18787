"""The Cauchy distribution, which is Student's t with one degree of freedom."""

from gmmf.distributions.records import ScaleMixture
from gmmf.distributions.student_t import RECORD as _T

RECORD = ScaleMixture(name="cauchy", normals=_T.normals, definitions={**_T.definitions, "nu": "1"})
