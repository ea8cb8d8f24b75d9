"""Plots. Each draws on the axes given, or on a new pyplot figure, and returns the axes. Labels are plain text."""

from jaxmhe.plot.cleaning import cleaned
from jaxmhe.plot.fits import diagnostics
from jaxmhe.plot.forecasts import forecast
from jaxmhe.plot.records import estimate
from jaxmhe.plot.responses import response
from jaxmhe.plot.states import states
from jaxmhe.plot.studies import study
from jaxmhe.plot.validations import validation

__all__ = ["cleaned", "diagnostics", "estimate", "forecast", "response", "states", "study", "validation"]
