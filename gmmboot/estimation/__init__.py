"""GMM steps, GEL, penalties, weight and covariance matrices, and the batched solver."""
