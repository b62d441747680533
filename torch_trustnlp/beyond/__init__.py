"""Constraints beyond the training rows: on a whole box, and in the population."""
