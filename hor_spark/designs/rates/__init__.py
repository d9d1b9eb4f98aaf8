"""Effects that come from a model of each row's rate: of a dose, within groups, or per exposure.

In reading order: model, fitting, following, knowledge; then bands, profile and response, which an
instrument's dose shares.
"""
