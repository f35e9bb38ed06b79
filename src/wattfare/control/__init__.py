"""The controllers that quote and plan, and the dispatch that makes a plan safe to command."""
