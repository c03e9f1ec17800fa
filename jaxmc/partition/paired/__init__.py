"""Paired-product estimators of log Z over a TPA schedule."""
