"""The name under which programs import the check's report."""

from hjb_lightning.verify.verdict import Report

__all__ = ["Report"]
