"""Gaussians, motion and sensor models, predict and update, and error metrics."""
