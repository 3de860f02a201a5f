# `xcodegen` makes Meters.xcodeproj and Info.plist from this.
name: Meters
options:
  deploymentTarget:
    iOS: "17.0"
packages:
  Fieldpass:
    path: ..
targets:
  Meters:
    type: application
    platform: iOS
    sources: [App, Model]
    scheme: {}
    dependencies:
      - package: Fieldpass
    settings:
      base:
        PRODUCT_BUNDLE_IDENTIFIER: com.example.meters
        SWIFT_VERSION: "5.0"
        SWIFT_STRICT_CONCURRENCY: complete
    info:
      path: Info.plist
      properties:
        UILaunchScreen: {}
        NSCameraUsageDescription: A photo of the meter goes with its reading.
        # docs: begin plist
        UIBackgroundModes: [fetch, processing]
        BGTaskSchedulerPermittedIdentifiers:
          - $(PRODUCT_BUNDLE_IDENTIFIER).fieldpass.refresh
          - $(PRODUCT_BUNDLE_IDENTIFIER).fieldpass.upload
        CFBundleURLTypes:
          - CFBundleURLSchemes: [com.example.meters]
        NSLocalNetworkUsageDescription: Your work is sent to your company's hub on this network.
        # docs: end
