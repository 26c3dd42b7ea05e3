"""`setup-keycloak`: all that takes an administrator of Keycloak. The operator runs none of it."""
