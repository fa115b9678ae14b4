"""From a problem file to a validated problem, and from that to a design space and an objective."""
