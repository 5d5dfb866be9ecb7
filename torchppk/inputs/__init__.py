"""What is calibrated: the parameters, the measurements, the domain and its quadrature."""
