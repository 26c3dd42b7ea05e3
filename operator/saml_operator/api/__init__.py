"""The SamlServiceProvider resource: its models, names and reasons."""
