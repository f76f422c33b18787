"""Maximum likelihood estimation of a model's parameters. docs/fitting.md describes the method.

`fit` runs a `Search`, which calls `maximise` on one `Objective` after another. Each objective is a view of
the one `Likelihood`, which filters the tracks. `maximise` alternates the optimiser, `BatchedBHHH`, with a
`ConvergenceCheck`, which also gives the standard errors.

These words have one meaning throughout:

- A *point* holds a *coordinate* for each parameter, which is its value on an unbounded scale (`transform`).
  The coordinate of a parameter that has a bound is *logarithmic*.
- A parameter is *shared* by all tracks, or *per-track*. The shared ones come first in a point.
- A *problem* is one maximisation, such as that of one track's parameters. Many are solved side by side, so
  most arrays have a first axis of problems, and an argument `problems` holds the indices of some of them.
- A row's *score* is the gradient of its log-likelihood. The *information* is the sum of the scores' outer
  products. The *curvature* is an estimate of minus the Hessian.
- The *roughness* is the typical size of the jumps that the log-likelihood makes wherever the mixture's
  reduction switches from one merge to another. A *cliff* is a far larger fall, as where the filter diverges.
"""
