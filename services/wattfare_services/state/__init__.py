"""A site's sessions and load, as pricing, the forecaster and billing all see them.

`admission.admit` applies each inbound event to the `SiteState`, and returns `facts` about what
changed. A service's `Handler` then acts on those facts.
"""
