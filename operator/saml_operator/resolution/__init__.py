"""From a registration and its sources to entities, ConfigMap contents and a status."""
