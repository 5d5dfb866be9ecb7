"""The least-squares start, and the model that is fitted to its residuals. Every loss is built on that model."""
