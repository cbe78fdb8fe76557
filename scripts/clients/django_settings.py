"""Settings for Django's own tests, which try each memcached backend that they find among the caches."""

import os

CACHES = {
    "default": {"BACKEND": "django.core.cache.backends.locmem.LocMemCache"},
    **{
        backend: {
            "BACKEND": f"django.core.cache.backends.memcached.{backend}",
            "LOCATION": os.environ["TARGET_ADDRESS"],
        }
        for backend in ("PyMemcacheCache", "PyLibMCCache")
    },
}
DATABASES = {alias: {"ENGINE": "django.db.backends.sqlite3"} for alias in ("default", "other")}
SECRET_KEY = "only for tests"
USE_TZ = False

TEST_RUNNER = "xmlrunner.extra.djangotestrunner.XMLTestRunner"
TEST_OUTPUT_DIR, TEST_OUTPUT_FILE_NAME = os.path.split(os.environ["TARGET_REPORT"])
