"""Continuous laws on one factor: closed forms given the mixing variables, summed over those."""
