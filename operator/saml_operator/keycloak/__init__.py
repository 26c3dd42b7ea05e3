"""An entity as a Keycloak client, and the Admin API."""
