"""The method `guided`: a mixture of tilts, one for each time that the buffer may take to fill."""
