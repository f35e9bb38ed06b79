"""Follows the journal for one service: claims, decisions, checkpoints and recovery."""
