import SwiftUI

/// A reading that has not been saved yet.
struct Draft {
  var meter = ""
  var pressure = ""
  var photo: Data?
}

struct ReadingScreen: View {
  let model: MetersModel
  @Binding var draft: Draft
  @State private var isTakingPhoto = false
  @State private var saved = 0

  var body: some View {
    VStack(alignment: .leading, spacing: 20) {
      Text("New reading").font(.largeTitle.bold())
      GloveField(title: "Meter", text: $draft.meter)
      GloveField(title: "Pressure in kPa", text: $draft.pressure).keyboardType(.decimalPad)
      Button(draft.photo == nil ? "Take a photo" : "Photo taken. Take another") { isTakingPhoto = true }
      Button("Save the reading") { Task { await save() } }
    }
    .sensoryFeedback(.success, trigger: saved)
    .fullScreenCover(isPresented: $isTakingPhoto) {
      Camera { photo in
        if let photo { draft.photo = photo }
        isTakingPhoto = false
      }
      .ignoresSafeArea()
    }
  }

  private func save() async {
    guard await model.save(meter: draft.meter, pressure: draft.pressure, photo: draft.photo) else { return }
    draft = Draft()
    saved += 1
  }
}
