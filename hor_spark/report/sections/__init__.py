"""The report's tables with their pictures. `order` lists them, and each module makes a few."""
