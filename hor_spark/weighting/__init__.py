"""Propensity weights from confounders, with their overlap and balance."""
