"""Problems with tens to thousands of variables, and very many minima."""
