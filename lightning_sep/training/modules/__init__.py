"""The LightningModules and their costs."""
