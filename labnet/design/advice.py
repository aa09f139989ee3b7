"""A released import path. New scripts call `labnet.advise`."""

from labnet.design.check.advice import Advice, advise

__all__ = ["Advice", "advise"]
