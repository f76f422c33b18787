"""The Laplace distribution, as a mixture of 12 normals."""

from gmmf.distributions.records import ScaleMixture

# These were fitted by least squares to the log density out to 30 scales. The last three only let a value
# further out than that be an outlier.
_SD_AND_WEIGHT = (
    (0.0452, 0.003258), (0.1538, 0.02312), (0.3629, 0.09271), (0.7119, 0.2379), (1.2337, 0.356),
    (1.9597, 0.2421), (2.9374, 0.04357), (4.0545, 0.001235), (5.2372, 7.462e-06),
    (9.0, 1e-17), (20.0, 1e-80), (300.0, 1e-130),
)  # fmt: skip

RECORD = ScaleMixture(name="laplace", normals=[(weight, sd**2) for sd, weight in _SD_AND_WEIGHT])
