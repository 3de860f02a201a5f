plugins {
    alias(libs.plugins.android.library)
    alias(libs.plugins.kotlin.android)
}

android {
    namespace = "fieldpass.platform"
    resourcePrefix = "fieldpass"
}

kotlin {
    explicitApi()
}

dependencies {
    api(project(":core"))
    api(libs.coroutines.android)
}
