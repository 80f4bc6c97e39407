"""Expectation propagation: any continuous laws and any rows' law, on any factors, approximately."""
