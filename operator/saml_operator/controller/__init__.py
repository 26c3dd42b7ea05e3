"""The operator: watches registrations and keeps their ConfigMaps and status current."""
