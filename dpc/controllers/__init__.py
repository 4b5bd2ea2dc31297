"""The controllers, and the one place where cost and bounds become a QP."""
