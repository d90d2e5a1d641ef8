"""The grammar of model files, installed as `ncmodel.grammar`."""
