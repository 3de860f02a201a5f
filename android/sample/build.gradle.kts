plugins {
    alias(libs.plugins.android.application)
    alias(libs.plugins.kotlin.android)
}

android {
    namespace = "com.example.meters"

    defaultConfig {
        targetSdk = libs.versions.compileSdk.get().toInt()
        versionCode = 1
        versionName = project.version.toString()
        manifestPlaceholders["fieldpassScheme"] = "com.example.meters"
    }

    // Shrunk as a real app would be, so that installing it tries the library's R8 rules.
    buildTypes.getByName("release") {
        isMinifyEnabled = true
        proguardFiles(getDefaultProguardFile("proguard-android-optimize.txt"))
        signingConfig = signingConfigs.getByName("debug")
    }
}

dependencies {
    implementation(project(":library"))
}
