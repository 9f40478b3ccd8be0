# The one image of a cluster. It holds no key and no data.
ARG BASE=python:3.11-slim

# A stage of its own, so that packages are installed again only when their list changes.
FROM ${BASE} AS list
# A base may name a user who cannot install.
USER 0:0
LABEL app=subpert
COPY pyproject.toml /
RUN python -c "import tomllib; print(*sorted(tomllib.load(open('/pyproject.toml', 'rb'))['project']['dependencies']), sep='\n')" > /requirements.txt

FROM ${BASE}
USER 0:0
LABEL app=subpert
ENV PYTHONPATH=/opt/subpert PYTHONUNBUFFERED=1 PYTHONUTF8=1 OPENBLAS_NUM_THREADS=1
COPY --from=list /requirements.txt /opt/subpert/
# A local base points pip at the wheels that it carries. Compiling all of SciPy would be slow.
RUN python -m pip install --quiet --no-cache-dir --no-compile --disable-pip-version-check \
    --root-user-action ignore --requirement /opt/subpert/requirements.txt

COPY coordinator_free /opt/subpert/coordinator_free
COPY peer /opt/subpert/peer
COPY deploy /opt/subpert/deploy
COPY subpert /opt/subpert/subpert
# The containers cannot write bytecode, so what every peer imports is compiled here.
RUN chmod -R a+rX /opt/subpert \
    && python -c "import deploy.cluster.inside.site, deploy.cluster.kubernetes.site" \
    && python -c "import cryptography.x509, scipy.special, tomli_w" \
    && python -m compileall -q /opt/subpert/coordinator_free /opt/subpert/peer

USER 10000:10000
ENTRYPOINT ["python", "-m", "subpert"]
