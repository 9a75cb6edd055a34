"""Ready-made models of a population: growth rules, classes of age or stage, and fished stocks."""
