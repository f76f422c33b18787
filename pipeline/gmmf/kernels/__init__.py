"""The compiled filter and smoother, which take arrays and fill arrays.

`structures` declares the arguments, `catalogue` lists the kernels, and `loader` compiles and calls them.
`filter` is Algorithm 2 of the paper (Wills, Hendriks, Renton and Ninness, "A Bayesian Filtering Algorithm for
Gaussian Mixture Models"), `reduce` is its Algorithm 1, and both get every covariance factor from `qr`.

Throughout, N is the number of states, P the number of observations and D the larger of the two. A covariance
is held as an upper triangular factor U, with cov = U'U. docs/kernels.md explains lanes and tiles.
"""
