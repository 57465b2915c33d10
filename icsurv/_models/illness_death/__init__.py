"""The illness-death model: progression that is seen at visits, and death."""
