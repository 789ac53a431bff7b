"""Whole studies on problems whose truth is known. Each module yields blocks of a Markdown report."""
