"""Maximum likelihood estimation, by data cloning, IF2, gradients or Laplace's approximation.

`mle.py` is the driver. Each method is an `Estimator` in a file of its own, which searches a
likelihood `Surface`; `point_estimate.py` turns the ends of that search into an estimate.
"""
