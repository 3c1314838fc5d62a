"""Sending prepared run and sweep folders to a cluster, and asking after them."""

from pipeline.launch.queues import cancel, check_idle, submit, submit_plans

__all__ = ["cancel", "check_idle", "submit", "submit_plans"]
