"""The box agent: a disk store, fills, uploads and the link to the tracker."""
