"""Step 2: from the resolved graph to smooth terms, and to parts: prox-friendly functions of smooth maps."""

from __future__ import annotations

from ncmodel.compiler.classify.classifier import Classifier
from ncmodel.compiler.classify.sets import Lookahead
from ncmodel.compiler.classify.stated import Stated
from ncmodel.compiler.model.records import Model
from ncmodel.compiler.resolve.resolver import Resolver
from ncmodel.compiler.resolve.source import Source


def classify(source: Source, resolved: Resolver, lookahead: Lookahead, stated: Stated) -> Model:
    return Classifier(source, resolved, lookahead, stated).model
