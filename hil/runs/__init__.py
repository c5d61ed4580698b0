"""Starts, plays and stops one test."""
