"""Hands what is published to identity providers: MDQ, the CAS actuator, a directory."""
