"""Learn gene programmes and their maps, or map known programmes onto new sections."""
