"""Says why a login works or does not: of a request, a response or a user. It reads no cluster."""
