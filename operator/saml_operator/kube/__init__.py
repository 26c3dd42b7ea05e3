"""The Kubernetes API calls that the controller and delivery share."""
