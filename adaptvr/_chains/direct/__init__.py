"""Answers from linear algebra on listed states, with no sampling."""
