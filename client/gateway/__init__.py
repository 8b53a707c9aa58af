"""The gateway: an endpoint for stock players that is not the tracker."""
