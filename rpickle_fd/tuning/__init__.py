"""From a model, data and settings to a posed problem, choosing from the data whatever the settings leave open."""
