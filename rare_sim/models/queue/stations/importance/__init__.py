"""The method `is`: which changes of measure to mix, and how pilots tune the mixture."""
