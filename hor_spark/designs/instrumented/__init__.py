"""Estimates from an instrument: a reading that moves the discount and has no other bearing.

`witness` and `instrument` differ only in where the reading comes from. In reading order:
timeline (a witness's readings), entries, centring, findings, checks and evidence.
"""
