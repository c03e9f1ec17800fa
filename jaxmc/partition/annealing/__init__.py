"""Certified two-sided annealing.

Forward weights have the mean Z(beta) / Z(0), and reverse ones at most its inverse. A lower
confidence bound on each therefore encloses Z, and needs no range, variance or mixing time.
"""
