import Fieldpass
import SwiftUI

/// Picks the screen for the agent's state. The queue shows under all of them.
struct RootScreen: View {
  let model: MetersModel
  /// Kept here, so that a lock in the middle of a reading does not clear it.
  @State private var draft = Draft()
  @State private var draftAuthor: String?

  var body: some View {
    ScrollView {
      VStack(alignment: .leading, spacing: 20) {
        if let status = model.status {
          if let explanation = status.explanation { Text(explanation) }
          screen(for: status).disabled(model.isBusy)
          if model.isBusy { ProgressView().frame(maxWidth: .infinity) }
          QueuePanel(model: model, status: status)
        } else {
          ProgressView()
        }
      }
      .padding()
    }
    .font(.title2)
    .buttonStyle(GloveButtonStyle())
    .scrollDismissesKeyboard(.immediately)
    .task { await model.followStatus() }
    .task { await model.followProgress() }
    .onChange(of: model.status?.current?.email) { _, email in
      guard let email, email != draftAuthor else { return }
      draft = Draft()
      draftAuthor = email
    }
    .alert("Not done", isPresented: isShowing(\.problem)) {
      Button("OK") {}
    } message: {
      Text(model.problem ?? "")
    }
    .alert("Enrol this phone?", isPresented: isShowing(\.linkToConfirm), presenting: model.linkToConfirm) { link in
      Button("Enrol") { model.start { try await $0.enroll(confirmed: link) } }
      Button("Cancel", role: .cancel) {}
    } message: { link in
      Text(verbatim: "All its work will go to \(link.hub). Go on only if that is your company's hub.")
    }
  }

  @ViewBuilder
  private func screen(for status: Status) -> some View {
    switch status.state {
    case .unenrolled:
      EnrolScreen(model: model)
    case .signedOut, .expired:
      ShiftScreen(model: model, status: status)
    case .locked where status.keys == .locked:
      Button("Try again") { Task { await model.sendNow() } }
    case .locked:
      if let person = status.current {
        PinPad(title: person.mustSetPin ? "Choose a PIN" : "PIN for \(person.name)") { pin in
          model.start { agent in
            if person.mustSetPin { try await agent.setPin(pin) } else { try await agent.unlock(pin: pin) }
          }
        }
      }
      ShiftScreen(model: model, status: status)
    case .active, .grace:
      ReadingScreen(model: model, draft: $draft)
      CorrectionsPanel(model: model).id(status.current?.id)
      ShiftScreen(model: model, status: status)
    case .revoked:
      Label("Hand this phone to your Plant Head", systemImage: "exclamationmark.octagon.fill")
    }
  }

  private func isShowing<Value>(_ path: ReferenceWritableKeyPath<MetersModel, Value?>) -> Binding<Bool> {
    Binding(get: { model[keyPath: path] != nil }, set: { if !$0 { model[keyPath: path] = nil } })
  }
}
