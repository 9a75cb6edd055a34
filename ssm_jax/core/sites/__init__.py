"""Tables of several sites: default priors for each site, and models in which sites are linked."""
