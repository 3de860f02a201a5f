import Fieldpass
import SwiftUI

// docs: begin launch
@main
struct MetersApp: App {
  private let model: Result<MetersModel, any Error>

  init() {
    do {
      model = .success(MetersModel(agent: try FieldpassAgent.start(redirect: "com.example.meters:/callback")))
    } catch {
      model = .failure(error)
    }
  }

  var body: some Scene {
    WindowGroup {
      switch model {
      case .success(let model): RootScreen(model: model).onOpenURL { url in Task { await model.opened(url) } }
      case .failure(let error): Text(error.localizedDescription).padding()
      }
    }
  }
}
// docs: end
