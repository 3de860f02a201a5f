# The Django and Spring examples. The interop tests run them.

.PHONY: example-django example-spring lint-example-django lint-example-spring

lint: lint-example-django lint-example-spring

DJANGO_VENV := examples/django/.venv
# Two runs of Maven must not download at once.
SPRING_MAVEN := scripts/one-at-a-time maven examples/spring/maven

example-django:
	@verifiers/python/venv $(DJANGO_VENV) examples/django/requirements.txt
	@[ ! -d $(DJANGO_VENV) ] || $(DJANGO_VENV)/bin/pip install --quiet --disable-pip-version-check \
		--no-deps --no-build-isolation --force-reinstall ./verifiers/python

example-spring: examples/spring/target/reports.jar

examples/spring/target/reports.jar: examples/spring/pom.xml $(shell find examples/spring/src)
	@rm -rf examples/spring/target
	$(SPRING_MAVEN) compile jar:jar spring-boot:repackage

lint-example-django: python-tools
	@$(WITH_PYTHON) cd examples/django && ruff format --check && ruff check && \
		mypy --cache-dir $(PYTHON_TOOLS)/mypy/example

lint-example-spring:
	$(SPRING_MAVEN) spring-javaformat:validate
