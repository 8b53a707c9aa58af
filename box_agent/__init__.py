"""The box agent: a disk store, fills, upload slots and the link to the tracker."""
