"""What the user gave, read once: measurements, noise, parameters, domain, quadrature and simulator."""
